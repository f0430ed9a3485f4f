//! Files, folders and partial downloads on disk.
