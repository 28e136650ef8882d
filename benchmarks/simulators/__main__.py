from benchmarks.simulators.program import main

main()
