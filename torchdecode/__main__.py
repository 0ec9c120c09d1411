from torchdecode.cli import main

main()
