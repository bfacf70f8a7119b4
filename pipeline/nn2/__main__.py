from nn2.cli.app import main

main()
