from fogwire.agent.main import main

main()
