//! Outlines, catalogs and the log that carries them.

use std::sync::Arc;

use ratecast_content::{
    Attributes, Catalog, Chunk, ContentError, Filling, OutlineBuilder, OutlineReader, Span,
    log::{self, Log, Record, Signer},
};
use ratecast_proto::manifest::Kind;

use crate::support::{Tree, entry, outline, random, spans};

#[test]
fn a_long_outline_comes_back_from_its_parts() {
    let mut builder = OutlineBuilder::default();
    let owner = |uid| Attributes { uid, gid: 5, extended: vec![("user.a".into(), "b".into())] };
    builder.push(&entry(0, "tree", Kind::Folder), None, Some(&owner(0))).unwrap();
    for number in 1..20_000 {
        let file = Kind::File { size: 9 };
        let same_as = (number % 100 == 0).then_some(1);
        builder.push(&entry(1, &format!("{number:07}"), file), same_as, Some(&owner(number % 3))).unwrap();
    }
    let ours = builder.finish(vec!["*.o".into()]).unwrap();
    let mut reader = OutlineReader::default();
    assert!(ours.parts().map(|part| reader.push(&part).unwrap()).count() > 2);
    let theirs = reader.finish().unwrap();
    assert_eq!((theirs.id(), theirs.excludes()), (ours.id(), ours.excludes()));
    assert_eq!((theirs.same_as(200), theirs.same_as(201)), (Some(1), None));
    assert_eq!(theirs.attributes(19_997), Some(&owner(2)));
}

#[test]
fn a_hard_link_must_lead_to_the_first_name_of_an_equal_file() {
    let file = |size| Kind::File { size };
    for (kind, same_as) in
        [(file(1), 0), (file(1), 2), (file(1), 3), (file(1), 9), (file(2), 1), (Kind::Folder, 0)]
    {
        let mut builder = OutlineBuilder::default();
        builder.push(&entry(0, "tree", Kind::Folder), None, None).unwrap();
        builder.push(&entry(1, "a", file(1)), None, None).unwrap();
        builder.push(&entry(1, "b", file(1)), Some(1), None).unwrap();
        builder.push(&entry(1, "c", kind), Some(same_as), None).unwrap();
        assert!(builder.finish(Vec::new()).is_err(), "{kind:?} as another name of {same_as}");
    }
}

#[test]
fn a_repeated_chunk_keeps_its_number_and_a_further_name_has_no_spans() {
    let mut builder = OutlineBuilder::default();
    builder.push(&entry(0, "tree", Kind::Folder), None, None).unwrap();
    for (name, size, same_as) in
        [("a", 3, None), ("b", 3, Some(1)), ("c", 0, None), ("d", 3, None), ("e", 5, None)]
    {
        builder.push(&entry(1, name, Kind::File { size }), same_as, None).unwrap();
    }
    let catalog = Catalog::new(Arc::new(builder.finish(Vec::new()).unwrap()));
    assert_eq!((catalog.append(&spans(b"abc")), catalog.id()), (Ok(0..6), None));
    assert_eq!(catalog.append(&[spans(b"abc"), spans(&[0; 5])].concat()), Ok(6..14));
    let found = |range| catalog.spans(range).map(|at| (at.entry, at.filling)).collect::<Vec<_>>();
    assert_eq!(found(0..6), [(1, Filling::First(0))]);
    assert_eq!(found(1..14), [(4, Filling::Repeat(0)), (5, Filling::Zeros)]);
    assert!(catalog.chunk_count() == 1 && catalog.id().is_some());
}

#[test]
fn the_id_follows_the_bytes_and_not_how_the_spans_came() {
    let data = random("data", 200_000);
    let stepwise = Catalog::new(outline([data.len()]));
    spans(&data).into_iter().for_each(|span| _ = stepwise.append(&[span]).unwrap());
    assert_eq!(stepwise.id(), Tree::of(&[&data]).catalog.id());
    assert_ne!(stepwise.id(), Tree::of(&[&random("other", data.len())]).catalog.id());
}

#[test]
fn spans_that_lie_about_sizes_are_refused() {
    let data = |len| Span::Data(Chunk { len, ..Chunk::of(b"x") });
    let refusal = |spans: &[Span]| match Catalog::new(outline([100_000])).append(spans) {
        Err(ContentError::Invalid(problem)) => problem,
        other => panic!("{other:?}"),
    };
    assert!(refusal(&[data(0)]).contains("fit"));
    assert!(refusal(&[Span::Zeros(u64::MAX)]).contains("fit"));
    assert!(refusal(&[Span::Zeros(100_000), Span::Zeros(1)]).contains("fit"));
    assert!(refusal(&[data(70_000)]).contains("too long"));
    assert!(refusal(&[data(5), data(6)]).contains("two lengths"));
    assert!(refusal(&[Span::Zeros(1); 100]).contains("too many"));
}

#[test]
fn a_piece_is_valid_only_whole_under_its_own_key_and_number() {
    let (signer, record) = (Signer::new(&[1; 32]), Record::Spans(spans(b"abc")));
    let piece = signer.seal(4, &record);
    assert!(log::is_signed(&signer.key(), 4, &piece) && log::open(&piece) == Ok(record));
    assert!(!log::is_signed(&signer.key(), 5, &piece));
    assert!(!log::is_signed(&Signer::new(&[2; 32]).key(), 4, &piece));
    for at in 0..piece.len() {
        let mut damaged = piece.to_vec();
        damaged[at] ^= 1;
        assert!(
            !log::is_signed(&signer.key(), 4, &damaged) && !log::is_signed(&signer.key(), 4, &piece[..at])
        );
    }
}

#[test]
fn a_piece_that_expands_past_the_limit_is_refused() {
    let part = vec![0; log::MAX_PIECE_LEN].into();
    let piece = Signer::new(&[1; 32]).seal(0, &Record::Outline { part, last: true, checksum: false });
    assert!(piece.len() < 1000 && log::open(&piece).is_err());
}

#[test]
fn any_range_of_a_log_can_be_read() {
    let mut log = Log::default();
    [&b"one"[..], b"", b"three"].into_iter().for_each(|piece| log.push(piece).unwrap());
    let whole = b"\x03\0\0\0one\0\0\0\0\x05\0\0\0three";
    for (start, end) in (0..25).flat_map(|start| (start..25).map(move |end| (start, end))) {
        assert_eq!(log.read(start as u32..end as u32), whole[start.min(20)..end.min(20)]);
    }
    assert_eq!((log.piece(2), log.piece(3), log.end()), (Some("three".into()), None, 20));
}
