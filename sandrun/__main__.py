from sandrun.cli import main

main(prog_name="sandrun")
