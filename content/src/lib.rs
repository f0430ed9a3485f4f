//! Catalogs of content-defined chunks, and the packs that carry them.
