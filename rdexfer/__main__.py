from rdexfer.cli import main

main()
