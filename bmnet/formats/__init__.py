"""Files and other libraries' models, to and from layer graphs."""
