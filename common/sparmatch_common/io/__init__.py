"""The I/O that more than one party needs. The rest of `sparmatch_common` never imports this."""
