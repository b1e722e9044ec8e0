"""The compiled driver: any smooth loss with any penalty, along a path, without the GIL."""
