"""Counts the words on stdin, prints the commonest, and saves them all."""

import json
import re
import sys
from collections import Counter

counts = Counter(re.findall(r"\w+", sys.stdin.read().lower()))
for word, count in counts.most_common(3):
    print(f"{count:4} {word}")
with open("counts.json", "w") as file:
    json.dump(counts, file, indent=2)
