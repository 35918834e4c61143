from jaxsysid.cli import main

main(prog_name="jaxsysid")
