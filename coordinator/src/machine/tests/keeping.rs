//! Catching up on a kept version.

use ratecast_wire::{
    ContentId,
    control::{Content, Packing},
    fleet::FleetTerms,
};

use super::*;

const NEW: NodeId = NodeId(3);

impl Rig {
    /// `a` holds the kept content, the sender and `b` have left, and `new` has just joined.
    fn with_a_newcomer() -> Self {
        let mut rig = Self::new();
        rig.publish(Terms { fleet: FleetTerms { keep: true, ..FleetTerms::default() }, ..terms() });
        [A, B].into_iter().for_each(|peer| rig.finish(peer));
        [SOURCE, B].into_iter().for_each(|node| rig.coordinator.handle_leave(rig.now, node));
        rig.join(NEW, profile("new", PEER)).unwrap();
        rig.wait(SECOND);
        rig
    }

    /// Who has been asked to stand in since the last call.
    fn asked(&mut self) -> Vec<NodeId> {
        let requests = self.sent.drain(..).filter(|(_, message)| matches!(message, ToNode::StandIn { .. }));
        requests.map(|(node, _)| node).collect()
    }

    fn stand_in(&mut self, holder: NodeId, content: Content) {
        let fleet = FleetTerms { catch_up: true, keep: true, all: true };
        self.say(holder, ToCoordinator::Publish(content, Terms { fleet, standing: true, ..terms() }));
    }

    /// Lets rounds run for `time`, with `new` ending each as `finish` says. Returns how many there were.
    fn rounds_within(&mut self, time: Duration, finish: impl Fn(&mut Self)) -> usize {
        let (end, mut rounds) = (self.now + time, 0);
        while self.now < end {
            if self.asked() == [A] {
                self.stand_in(A, content());
                finish(self);
                rounds += 1;
            }
            self.wait(SECOND);
        }
        rounds
    }
}

#[test]
fn a_holder_can_publish_only_what_it_was_asked_for() {
    let (other, packing) = (ContentId([9; 32]), Some(Packing { key: [0; 32], expected: None }));
    for (holder, offer) in [
        (NEW, content()),
        (A, Content { id: other, ..content() }),
        (A, Content { name: b"g".into(), ..content() }),
        (A, Content { packing, ..content() }),
    ] {
        let mut rig = Rig::with_a_newcomer();
        assert_eq!(rig.asked(), [A]);
        rig.stand_in(holder, offer);
        assert!(rig.coordinator.transfers.is_empty());
        assert!(
            rig.sent.iter().any(|(to, message)| *to == holder && matches!(message, ToNode::Declined(..)))
        );
    }
}

#[test]
fn only_the_peers_that_are_behind_take_part_and_the_version_stays_as_it_was_sent() {
    let mut rig = Rig::with_a_newcomer();
    let sent = rig.coordinator.records.catalogue.version(b"f").cloned();
    rig.join(B, profile("b", PEER)).unwrap();
    rig.stand_in(A, content());
    assert_eq!(rig.transfer().peers.iter().map(|peer| &peer.name).collect::<Vec<_>>(), ["new"]);
    rig.finish(NEW);
    assert_eq!(rig.coordinator.records.catalogue.version(b"f"), sent.as_ref());
    assert_eq!(rig.coordinator.status(rig.now).items[0].current, 3);
    rig.asked();
    rig.wait(7200 * SECOND);
    assert!(rig.asked().is_empty() && rig.coordinator.poll_timeout().is_none());
}

#[test]
fn a_sender_takes_the_name_from_a_catch_up_at_once() {
    let mut rig = Rig::with_a_newcomer();
    rig.stand_in(A, content());
    rig.join(SOURCE, profile("source", Kind::Source)).unwrap();
    rig.say(SOURCE, ToCoordinator::Publish(Content { id: ContentId([2; 32]), ..content() }, terms()));
    assert_eq!((rig.transfer().source, rig.transfer().peers.len()), (Some(SOURCE.to_string()), 2));
}

#[test]
fn a_silent_holder_gives_way_to_another() {
    let mut rig = Rig::with_a_newcomer();
    assert_eq!(rig.asked(), [A]);
    rig.join(B, profile("b", PEER)).unwrap();
    rig.wait(61 * SECOND);
    assert_eq!(rig.asked(), [B]);
}

#[test]
fn a_peer_that_keeps_failing_or_losing_its_copy_is_tried_ever_less_often() {
    let mut rig = Rig::with_a_newcomer();
    let fail = |rig: &mut Rig| rig.report(NEW, progress(Stage::Failed("full".into()), 0));
    assert!((5..=10).contains(&rig.rounds_within(1000 * SECOND, fail)));
    assert_eq!(rig.coordinator.history(None).len(), 1);
    assert_eq!(rig.coordinator.listing(None).items[0].errors, [(2, "full".into())]);

    let lose = |rig: &mut Rig| {
        rig.finish(NEW);
        rig.say(NEW, ToCoordinator::Copies { from: Vec::new(), until: None, copies: Vec::new() });
    };
    assert!((5..=12).contains(&Rig::with_a_newcomer().rounds_within(1000 * SECOND, lose)));
}

#[test]
fn packed_content_enters_the_catalogue_under_the_id_that_its_source_gives() {
    let (mut rig, id) = (Rig::new(), ContentId([7; 32]));
    let packed = Content { packing: Some(Packing { key: [0; 32], expected: None }), ..content() };
    rig.say(SOURCE, ToCoordinator::Publish(packed, terms()));
    [A, B].into_iter().for_each(|peer| rig.finish(peer));
    rig.say(A, ToCoordinator::Scanned { outline: content().id, content: ContentId([9; 32]) });
    assert!(rig.coordinator.listing(None).items.is_empty());
    rig.say(SOURCE, ToCoordinator::Scanned { outline: content().id, content: id });
    assert_eq!(rig.coordinator.records.catalogue.holding(b"f", A), Some(id));
    assert_eq!(rig.coordinator.history(None)[0].content, id.to_string());

    // A stand-in has to bind the receivers to that id.
    let offer = |expected| Content { packing: Some(Packing { key: [1; 32], expected }), ..content() };
    let kept = rig.coordinator.records.catalogue.version(b"f").unwrap();
    let accepted = [None, Some(content().id), Some(id)].map(|expected| kept.is_offered_by(&offer(expected)));
    assert_eq!(accepted, [false, false, true]);
}
