"""The families of mechanism, one a file. Each computes, fits, describes and stores itself."""
