"""The search for the best stack of whole layers on a rate grid."""
