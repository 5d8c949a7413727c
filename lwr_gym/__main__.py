from lwr_gym.cli import main

main()
