#!/bin/bash
set -euo pipefail
mkdir report
echo "$TITLE"
tail -n +2 sales.csv |
    awk -F, '{ total[$1] += $2 } END { for (region in total) print region, total[region] }' |
    sort | tee report/totals.txt
