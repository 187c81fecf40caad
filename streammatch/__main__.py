from streammatch.cli.main import main

main()
