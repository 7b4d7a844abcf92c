from decomp.cli.main import main

main()
