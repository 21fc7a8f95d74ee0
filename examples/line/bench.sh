#!/bin/sh
# Stands in for a line's supply, load and meter, on simulated fixtures. On a real line, put the
# programs that drive your equipment, or an SCPI instrument, in its place.
#
#   bench.sh apply cells=3.7V current=0A    tell every fixture's simulator what is applied
#   bench.sh measure current                print what is applied
set -eu

# A step finds its fixture's --bus here, and a shared step finds all of them, one a line.
files=$(printf '%s\n' "$GAUGECTL_UNIT_BUS" | sed -n 's/.*,bench=\([^,]*\).*/\1/p' | sort -u)
[ -n "$files" ] || { echo "give each --bus sim:... a bench=FILE" >&2; exit 1; }

action=$1
shift
printf '%s\n' "$files" | while IFS= read -r file; do
    case $action in
        apply) printf '%s\n' "$@" > "$file.new" && mv "$file.new" "$file" ;;
        measure) sed -n "s/^$1=//p" "$file" ;;
    esac
done | tail -n 1
