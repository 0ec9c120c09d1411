"""Forward-backward training of HMMs, and adapting them to a speaker."""
