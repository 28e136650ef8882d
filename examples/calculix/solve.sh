# Runs CalculiX on beam.inp, and writes the sag at midspan to results.txt.
set -e
ccx -i beam
# The last line of beam.dat is the midspan node and its displacements in x, y and z.
LC_ALL=C awk 'NF == 4 {y = $3} END {if (y == "") exit 1; printf "sag %.10g\n", -y}' beam.dat > results.txt
