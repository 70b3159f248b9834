"""Reading and writing: the MRD wire protocol, ISMRMRD HDF5, plain arrays and PNG."""
