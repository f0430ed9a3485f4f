//! Names for peers that tell them apart. A name is only a label, and machines cloned from one image often share it.

use std::collections::BTreeSet;

use ratecast_wire::text::printable;

/// The names that more than one node in a list has.
pub(crate) struct Namesakes<'a>(BTreeSet<&'a str>);

impl<'a> Namesakes<'a> {
    pub(crate) fn among(names: impl IntoIterator<Item = &'a str>) -> Self {
        let mut seen = BTreeSet::new();
        Self(names.into_iter().filter(|&name| !seen.insert(name)).collect())
    }

    /// The name for a sentence. A shared one is followed by the node's id and address.
    pub(crate) fn label(&self, name: &str, id: &str, address: Option<&str>) -> String {
        match (self.0.contains(name), address) {
            (false, _) => printable(name),
            (true, None) => printable(format!("{name} ({id})")),
            (true, Some(address)) => printable(format!("{name} ({id} at {address})")),
        }
    }

    /// `cells` for the end of a table's row if any name is shared, and otherwise none.
    pub(crate) fn columns<const N: usize>(&self, cells: [&str; N]) -> Vec<String> {
        if self.0.is_empty() { Vec::new() } else { cells.map(printable).into() }
    }
}
