from sparmatch.cli import main

main()
