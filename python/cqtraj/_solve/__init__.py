"""The master equation on a grid."""
