//! What the plug-in, the daemon and the command line say to each other.
