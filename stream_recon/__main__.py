from stream_recon.cli.main import main

main()
