from epijax.cli._main import main

main()
