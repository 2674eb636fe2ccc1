import getpass
import socket
import sys

print(f"Hello, {sys.argv[1]}, from {getpass.getuser()}@{socket.gethostname()}")
