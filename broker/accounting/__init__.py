"""What people read from the journal: the ledger, the trace and the audit."""
