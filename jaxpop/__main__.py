from jaxpop.cli import main

main()
