from cwslide.pipeline.cli import main

main()
