from paceline.main import main

main()
