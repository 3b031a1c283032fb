"""The only code that knows the Trainer's internals."""
