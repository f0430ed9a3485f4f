//! Taking nodes out of the fleet: forgetting a retired peer, and revoking a node or a ticket.

use ratecast_transport::Role;
use ratecast_wire::{
    Features, NodeId,
    control::{Kind, ToNode},
    text::printable,
};

use super::{Coordinator, parse_id};
use crate::{Event, Output, Refusal, matches, member::Member, transfer::natural_key};

/// The most nodes that an error lists.
const MAX_LISTED: usize = 8;

impl Coordinator {
    /// A node that gets a voucher has joined. `ticket` is `None` if its key alone has admitted it.
    pub(super) fn note_admitted(&mut self, node: NodeId, ticket: Option<Role>) {
        self.note_seen(node);
        self.catch_ups.note_news(self.now);
        let now = self.time();
        let in_use =
            |node| self.records.catalogue.peer(node).is_some() || self.swarm.members.contains_key(&node);
        match ticket.is_some_and(|role| self.records.passes.issue(node, role, now, in_use)) {
            true => self.announce_barred(),
            false => self.send(node, ToNode::Barred { nodes: self.records.passes.barred() }),
        }
    }

    /// Drops the known peers that `pattern` picks and that are off, and returns their names.
    pub(super) fn forget(&mut self, pattern: &str) -> Result<Vec<String>, String> {
        let picked = self
            .records
            .catalogue
            .peers()
            .filter(|(node, peer)| matches(pattern, &peer.name, &node.to_string()));
        let (on, off): (Vec<_>, Vec<_>) = picked
            .map(|(node, peer)| (node, peer.name.clone()))
            .partition(|(node, _)| self.swarm.members.contains_key(node));
        match (off.is_empty(), on.first()) {
            (true, None) => return Err(no_match(pattern)),
            (true, Some((_, name))) => {
                let name = printable(name);
                return Err(format!("{name} is on; stop it first, or shut it out with `ratecast revoke`"));
            }
            (false, _) => {}
        }
        let (now, mut any_barred) = (self.time(), false);
        for (node, _) in &off {
            self.records.catalogue.forget(*node);
            any_barred |= self.records.passes.retire(*node, now);
        }
        if any_barred {
            self.announce_barred();
        }
        let mut names: Vec<String> = off.into_iter().map(|(_, name)| name).collect();
        names.sort_by_cached_key(|name| natural_key(name));
        Ok(names)
    }

    /// Shuts out the one node that `pattern` picks, and returns the answer for the operator.
    pub(super) fn revoke(&mut self, pattern: &str) -> Result<ToNode, String> {
        let (node, name) = self.only_node(pattern)?;
        self.records.passes.revoke(node, self.time());
        self.expel(node, &Refusal::Revoked);
        self.records.catalogue.forget(node);
        self.announce_barred();
        self.outputs.push_back(Output::Event(Event::Revoked { node, name: name.clone() }));
        Ok(ToNode::Revoked { name, node, unaware: self.unaware_of_bars() })
    }

    /// Ends all that the ticket of `role` has opened, but for the peers that have joined.
    pub(super) fn revoke_ticket(&mut self, operator: NodeId, role: Role) {
        let holds_it = |&(&node, member): &(&NodeId, &Member)| member.role == role && node != operator;
        let others = self.swarm.members.iter().filter(holds_it).filter(|(_, member)| member.stay().is_none());
        for node in others.map(|(&node, _)| node).collect::<Vec<_>>() {
            self.expel(node, &Refusal::WrongSecret);
        }
        // The operator has shown no more than the old ticket either.
        self.swarm
            .members
            .values_mut()
            .filter(|member| member.role == role)
            .for_each(|member| member.role = Role::Plain);

        let now = self.time();
        let stays =
            |node| self.records.catalogue.peer(node).is_some() || self.swarm.members.contains_key(&node);
        self.records.passes.revoke_ticket(role, now, stays);
        self.announce_barred();
        self.outputs.push_back(Output::ReplaceSecret { role, operator, unaware: self.unaware_of_bars() });
    }

    /// Whether an [`Output::ReplaceSecret`] waits to be polled.
    pub fn is_replacing_a_secret(&self) -> bool {
        matches!(self.outputs.back(), Some(Output::ReplaceSecret { .. }))
    }

    /// Tells every node whose vouchers to disregard.
    fn announce_barred(&mut self) {
        let nodes = self.records.passes.barred();
        for (&to, _) in self.swarm.members.iter().filter(|(_, member)| member.profile.kind != Kind::Operator)
        {
            self.outputs.push_back(Output::Send(to, ToNode::Barred { nodes: nodes.clone() }));
        }
    }

    /// Disconnects a node, and stops waiting for it.
    fn expel(&mut self, node: NodeId, refusal: &Refusal) {
        let own = self.transfers.values().filter(|transfer| transfer.source() == Some(node));
        for id in own.map(|transfer| transfer.id()).collect::<Vec<_>>() {
            self.end(id, Err("its source was revoked".into()));
        }
        self.handle_leave(self.now, node);
        self.each_transfer(|transfer, cx| transfer.give_up_on(cx, node, "it was revoked"));
        self.outputs.push_back(Output::Expel(node, refusal.to_string()));
    }

    /// The names of the connected nodes that cannot be told to refuse a link.
    fn unaware_of_bars(&self) -> Vec<String> {
        let linking = self.swarm.members.values().filter(|member| member.profile.kind != Kind::Operator);
        let unaware = linking.filter(|member| !member.supports(Features::FLEET));
        let mut names: Vec<String> = unaware.map(|member| member.profile.name.clone()).collect();
        names.sort_by_cached_key(|name| natural_key(name));
        names
    }

    /// Looks among the known peers and the connected nodes. A key that has left is found by its id alone.
    fn only_node(&self, pattern: &str) -> Result<(NodeId, String), String> {
        let known = self.records.catalogue.peers().map(|(node, peer)| (node, &peer.name));
        let others = self
            .swarm
            .members
            .iter()
            .filter(|(_, member)| !member.is_standing() && member.profile.kind != Kind::Operator);
        let others = others.filter(|(node, _)| self.records.catalogue.peer(**node).is_none());
        let all: Vec<_> = known.chain(others.map(|(&node, member)| (node, &member.profile.name))).collect();
        // An id comes before names, so that no node can shelter behind a name that is another's id.
        if let Some(node) = parse_id(pattern).filter(|&node| self.records.passes.knows(node)) {
            let name = all.iter().find(|(other, _)| *other == node).map_or(pattern, |(_, name)| name);
            return Ok((node, name.into()));
        }
        let picked: Vec<_> =
            all.into_iter().filter(|(node, name)| matches(pattern, name, &node.to_string())).collect();
        match picked[..] {
            [] => Err(no_match(pattern)),
            [(node, name)] => Ok((node, name.clone())),
            _ => {
                let shown = picked
                    .iter()
                    .take(MAX_LISTED)
                    .map(|(node, name)| format!("{node} ({})", printable(name)));
                let shown = shown.collect::<Vec<_>>().join(", ");
                Err(format!(
                    "{} nodes match \"{}\"; give the id of one, such as {shown}",
                    picked.len(),
                    printable(pattern)
                ))
            }
        }
    }
}

fn no_match(pattern: &str) -> String {
    format!("no known peer matches \"{}\"; `ratecast ls` lists them", printable(pattern))
}
