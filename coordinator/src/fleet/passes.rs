//! The keys that the coordinator has vouched for, and which of them are shut out.
//!
//! A voucher never expires, so other nodes can only be told whose to disregard. Every key that has got one is
//! therefore remembered. When a ticket is revoked, the vouchers that its holders may have collected under spare keys
//! end with it.

use std::{collections::BTreeMap, mem};

use ratecast_transport::Role;
use ratecast_wire::{NodeId, fleet::Timestamp};

use super::{Row, rows};
use crate::Refusal;

/// The most keys that are remembered: well above the known peers, since each `send` has a key of its own.
const MAX_PASSES: usize = 32_768;

#[derive(Debug, Default)]
pub(crate) struct Passes {
    passes: BTreeMap<NodeId, Pass>,
    rows: Vec<Row>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Pass {
    pub(super) access: Access,
    /// When it got that access.
    pub(super) since: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// It came with the present ticket of this role.
    Ticket(Role),
    /// Its ticket was revoked while it was one of the fleet's peers. Its key alone admits it, as a peer.
    KeyOnly,
    /// Its voucher is void until it comes with a present ticket.
    Lapsed,
    /// Nothing admits it.
    Revoked,
}

impl Passes {
    pub(super) fn restore(&mut self, node: NodeId, pass: Pass) {
        self.passes.insert(node, pass);
    }

    pub(super) fn take_rows(&mut self) -> Vec<Row> {
        mem::take(&mut self.rows)
    }

    /// The role of a node whose secret proves `ticket`, which is `None` if it proves nothing.
    pub(crate) fn role(&self, node: NodeId, ticket: Option<Role>, is_peer: bool) -> Result<Role, Refusal> {
        match (self.access(node), ticket) {
            (Some(Access::Revoked), _) => Err(Refusal::Revoked),
            (_, Some(role)) => Ok(role),
            (Some(Access::KeyOnly), None) if is_peer => Ok(Role::Plain),
            (_, None) => Err(Refusal::WrongSecret),
        }
    }

    /// Notes that a node was admitted by a present ticket, and returns whether it was barred until now.
    ///
    /// The oldest key that is neither revoked nor `in_use` makes room for it.
    pub(crate) fn issue(
        &mut self,
        node: NodeId,
        role: Role,
        now: Timestamp,
        in_use: impl Fn(NodeId) -> bool,
    ) -> bool {
        let before = self.access(node);
        if before.is_none() && self.passes.len() >= MAX_PASSES {
            let spare =
                self.passes.iter().filter(|&(&node, pass)| pass.access != Access::Revoked && !in_use(node));
            if let Some((&oldest, _)) = spare.min_by_key(|(_, pass)| pass.since) {
                self.remove(oldest);
            }
        }
        self.set(node, Access::Ticket(role), now);
        before == Some(Access::Lapsed)
    }

    pub(crate) fn revoke(&mut self, node: NodeId, now: Timestamp) {
        self.set(node, Access::Revoked, now);
    }

    /// The ticket of `role` is revoked. Of the nodes that came with it, only those that `stay` go on.
    pub(crate) fn revoke_ticket(&mut self, role: Role, now: Timestamp, stays: impl Fn(NodeId) -> bool) {
        let affected = |pass: &Pass| [Access::Ticket(role), Access::KeyOnly].contains(&pass.access);
        let nodes: Vec<NodeId> =
            self.passes.iter().filter(|(_, pass)| affected(pass)).map(|(&node, _)| node).collect();
        for node in nodes {
            self.set(node, if stays(node) { Access::KeyOnly } else { Access::Lapsed }, now);
        }
    }

    /// A peer has been forgotten, so its key alone admits it no more. Returns whether that bars it.
    pub(crate) fn retire(&mut self, node: NodeId, now: Timestamp) -> bool {
        let lapses = self.access(node) == Some(Access::KeyOnly);
        if lapses {
            self.set(node, Access::Lapsed, now);
        }
        lapses
    }

    pub(super) fn drop_all_but_revoked(&mut self) {
        let ended = self.passes.extract_if(.., |_, pass| pass.access != Access::Revoked);
        self.rows.extend(ended.map(|(node, _)| rows::pass(node, None)));
    }

    /// Whether the node has had a voucher.
    pub(crate) fn knows(&self, node: NodeId) -> bool {
        self.passes.contains_key(&node)
    }

    /// The nodes whose vouchers are void.
    pub(crate) fn barred(&self) -> Vec<NodeId> {
        let is_void = |pass: &Pass| matches!(pass.access, Access::Lapsed | Access::Revoked);
        self.passes.iter().filter(|(_, pass)| is_void(pass)).map(|(&node, _)| node).collect()
    }

    fn access(&self, node: NodeId) -> Option<Access> {
        self.passes.get(&node).map(|pass| pass.access)
    }

    fn set(&mut self, node: NodeId, access: Access, since: Timestamp) {
        if self.access(node) != Some(access) {
            let pass = Pass { access, since };
            self.rows.push(rows::pass(node, Some(pass)));
            self.passes.insert(node, pass);
        }
    }

    fn remove(&mut self, node: NodeId) {
        self.passes.remove(&node);
        self.rows.push(rows::pass(node, None));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp(1);
    const PEER: NodeId = NodeId(1);
    const SPARE: NodeId = NodeId(2);

    fn after_revoking(role: Role) -> Passes {
        let mut passes = Passes::default();
        [PEER, SPARE].into_iter().for_each(|node| assert!(!passes.issue(node, role, NOW, |_| true)));
        passes.revoke_ticket(role, NOW, |node| node == PEER);
        passes
    }

    #[test]
    fn a_peer_outlives_its_ticket_but_only_as_a_plain_peer() {
        let mut passes = after_revoking(Role::Publish);
        assert_eq!(passes.role(PEER, None, true), Ok(Role::Plain));
        assert_eq!(passes.role(PEER, None, false), Err(Refusal::WrongSecret));
        assert!(passes.retire(PEER, NOW));
        assert_eq!(passes.role(PEER, None, true), Err(Refusal::WrongSecret));
    }

    #[test]
    fn a_spare_key_ends_with_its_ticket_until_it_brings_the_new_one() {
        let mut passes = after_revoking(Role::Plain);
        assert_eq!(
            (passes.barred(), passes.role(SPARE, None, true)),
            (vec![SPARE], Err(Refusal::WrongSecret))
        );
        assert!(passes.issue(SPARE, Role::Plain, NOW, |_| true) && passes.barred().is_empty());
    }

    #[test]
    fn a_revoked_key_is_never_admitted_and_never_makes_room() {
        let mut passes = Passes::default();
        passes.revoke(NodeId(0), Timestamp(0));
        for number in 1..=MAX_PASSES as u64 {
            passes.issue(NodeId(number), Role::Plain, Timestamp(number), |node| node == PEER);
        }
        assert!(passes.knows(PEER) && !passes.knows(SPARE) && passes.passes.len() == MAX_PASSES);
        passes.drop_all_but_revoked();
        assert_eq!(passes.role(NodeId(0), Some(Role::Publish), true), Err(Refusal::Revoked));
        assert!(!passes.knows(PEER));
    }
}
