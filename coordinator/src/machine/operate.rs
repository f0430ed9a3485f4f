//! What operators ask for: new settings for a node, or the end of a transfer.

use ratecast_wire::{
    NodeId,
    control::{Change, Kind, ToNode},
    text::printable,
};

use super::{Coordinator, MAX_NODES, check_settings};
use crate::Output;

impl Coordinator {
    /// Changes the peers that `pattern` matches, or else the sources, and returns their names.
    pub(super) fn set(&mut self, pattern: &str, change: Change) -> Result<Vec<String>, String> {
        check_settings(change)?;
        let matching = |source: bool| -> Vec<NodeId> {
            let of_kind = self.swarm.members.iter().filter(|(_, member)| match member.profile.kind {
                Kind::Peer { .. } => !source,
                Kind::Source => source && change.weight.is_none(),
                Kind::Operator => false,
            });
            of_kind.filter(|&(&id, member)| member.matches(id, pattern)).map(|(&id, _)| id).collect()
        };
        let Some(nodes) = [false, true].into_iter().map(matching).find(|nodes| !nodes.is_empty()) else {
            return Err(format!("no peer matches \"{}\"; `ratecast status` lists them", printable(pattern)));
        };
        if self.changes.len() + nodes.len() > MAX_NODES {
            self.changes.retain(|node, _| self.swarm.members.contains_key(node));
        }
        Ok(nodes.into_iter().filter_map(|node| self.change(node, change)).collect())
    }

    /// Ends the transfer with this name or id, or the only one, and returns its name.
    pub(super) fn cancel(&mut self, which: Option<&str>) -> Result<Vec<String>, String> {
        let chosen = self.transfers.values().filter(|transfer| {
            which.is_none_or(|which| {
                transfer.id().to_string() == which
                    || transfer.content().name == which.as_bytes()
                    || transfer.name() == which
            })
        });
        match (&chosen.map(|transfer| (transfer.id(), transfer.name())).collect::<Vec<_>>()[..], which) {
            ([(id, name)], _) => {
                self.end(*id, Err("it was cancelled".into()));
                Ok(vec![name.clone()])
            }
            ([], None) => Err("no transfer is open".into()),
            ([], Some(which)) => Err(format!(
                "no open transfer is called \"{}\"; `ratecast status` lists them",
                printable(which)
            )),
            (several, _) => {
                let names: Vec<&str> = several.iter().map(|(_, name)| name.as_str()).collect();
                Err(format!("several transfers are open; name one of {}", names.join(", ")))
            }
        }
    }

    fn change(&mut self, node: NodeId, change: Change) -> Option<String> {
        let member = self.swarm.members.get_mut(&node)?;
        member.apply(change);
        let (name, caps) = (member.profile.name.clone(), member.profile.caps);
        let (_, kept) = self.changes.entry(node).or_insert((member.profile.incarnation, change));
        *kept = Change {
            weight: change.weight.or(kept.weight),
            up: change.up.or(kept.up),
            down: change.down.or(kept.down),
        };
        self.unsaved = true;
        self.note_seen(node);
        self.catch_ups.note_news(self.now);
        self.outputs.push_back(Output::Send(node, ToNode::Caps(caps)));
        self.each_transfer(|transfer, cx| {
            transfer.handle_changed(cx, node, &format!("new settings for {name}"))
        });
        Some(name)
    }
}
