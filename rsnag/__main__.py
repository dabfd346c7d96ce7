from rsnag.cli import main

main()
