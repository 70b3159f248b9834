"""Running Gadgetron's Python gadgets and external nodes, and being one."""
