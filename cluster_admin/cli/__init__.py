"""The commands of `cluster-admin`: options in, tables or JSON out."""
