from dr_pyomo.cli.main import main

main()
