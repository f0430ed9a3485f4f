//! Trees in memory.

use std::{
    convert::Infallible,
    ops::{ControlFlow, Range},
    sync::Arc,
};

use ratecast_content::{Catalog, ChunkSize, Outline, OutlineBuilder, Packed, Span, cut, pack};
use ratecast_proto::manifest::{Entry, Kind, Mtime};

pub(crate) fn random(label: &str, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    blake3::Hasher::new().update(label.as_bytes()).finalize_xof().fill(&mut data);
    data
}

/// Bytes that compress to about a quarter, and never repeat for long.
pub(crate) fn text(label: &str, len: usize) -> Vec<u8> {
    random(label, len).into_iter().map(|byte| b'a' + byte % 4).collect()
}

pub(crate) fn spans(data: &[u8]) -> Vec<Span> {
    let (size, mut spans) = (ChunkSize::for_tree(0), Vec::new());
    for stretch in size.stretches(data.len() as u64) {
        let keep = |span| {
            spans.push(span);
            ControlFlow::Continue(())
        };
        assert!(cut(size, data, stretch, &mut Vec::new(), keep).unwrap().is_continue());
    }
    spans
}

pub(crate) fn entry<'a>(depth: usize, name: &'a str, kind: Kind<'a>) -> Entry<'a> {
    Entry { depth, name: name.as_bytes(), kind, mode: 0o755, mtime: Mtime { seconds: 7, nanoseconds: 8 } }
}

/// A folder of files with these sizes.
pub(crate) fn outline(sizes: impl IntoIterator<Item = usize>) -> Arc<Outline> {
    let mut builder = OutlineBuilder::default();
    builder.push(&entry(0, "tree", Kind::Folder), None, None).unwrap();
    for (number, size) in sizes.into_iter().enumerate() {
        let name = format!("{number:07}");
        builder.push(&entry(1, &name, Kind::File { size: size as u64 }), None, None).unwrap();
    }
    Arc::new(builder.finish(Vec::new()).unwrap())
}

pub(crate) struct Tree {
    pub(crate) catalog: Catalog,
    stream: Vec<u8>,
}

impl Tree {
    pub(crate) fn of(files: &[&[u8]]) -> Self {
        let catalog = Catalog::new(outline(files.iter().map(|file| file.len())));
        files.iter().for_each(|file| _ = catalog.append(&spans(file)).unwrap());
        Self { catalog, stream: files.concat() }
    }

    pub(crate) fn bytes(&self, chunks: &[Range<u32>]) -> Vec<u8> {
        let parts = chunks.iter().flat_map(|range| self.catalog.locate(range.clone()));
        parts.flat_map(|part| &self.stream[part.start as usize..part.end as usize]).copied().collect()
    }

    pub(crate) fn pack(&self, queue: &[Range<u32>], may_compress: bool) -> Packed {
        let read = |range, buffer: &mut Vec<u8>| {
            buffer.extend(self.bytes(&[range]));
            Ok::<_, Infallible>(())
        };
        pack(&self.catalog, queue, may_compress, &mut Vec::new(), read).unwrap()
    }
}
