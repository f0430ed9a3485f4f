//! What one `recv` has come for, and whether it has it.

use std::collections::BTreeSet;

use ratecast_wire::TransferId;

use crate::human;

/// Whether a transfer brought a copy, or why not.
pub(super) type Outcome = Result<(), String>;

/// One transfer, or all those of a `send` with several paths.
#[derive(Debug, Default)]
pub(super) struct Errand {
    /// The transfers that have yet to end, if the sender has several paths.
    bundle: Option<BTreeSet<TransferId>>,
    paths: usize,
    /// Copies from transfers that have ended.
    copies: usize,
    failures: Vec<String>,
    /// Copies from transfers that a restarted sender has forgotten, and is about to offer again.
    earlier_copies: usize,
}

impl Errand {
    /// The sender has `paths` paths, of which `transfers` are still open.
    pub(super) fn expect(&mut self, transfers: Vec<TransferId>, paths: usize) {
        let missed = paths.saturating_sub(transfers.len() + self.copies);
        let why =
            || format!("{} of the sender's {paths} had ended already", human::count(missed, "transfer"));
        self.failures = (missed > 0).then(why).into_iter().collect();
        (self.bundle, self.paths) = (Some(transfers.into_iter().collect()), paths);
    }

    /// A transfer has begun, and it replaces whatever a restarted sender has forgotten.
    pub(super) fn note_started(&mut self) {
        self.earlier_copies = 0;
    }

    pub(super) fn note_forgotten(&mut self, has_copy: bool) {
        self.earlier_copies += usize::from(has_copy);
    }

    /// Returns the result of the whole errand if this was the last of it.
    pub(super) fn note_ended(
        &mut self,
        transfer: TransferId,
        file: &str,
        outcome: Outcome,
    ) -> Option<Outcome> {
        let Some(bundle) = &mut self.bundle else { return Some(outcome) };
        bundle.remove(&transfer);
        match outcome {
            Ok(()) => self.copies += 1,
            Err(reason) => self.failures.push(format!("{file}: {reason}")),
        }
        bundle.is_empty().then(|| self.result([]))
    }

    /// The result, if it is settled although the transfers with the outcomes `open` have not been ended.
    pub(super) fn settled(&self, open: Vec<Outcome>) -> Option<Outcome> {
        let outstanding = self.bundle.as_ref().map_or(1, BTreeSet::len);
        (open.len() + self.earlier_copies >= outstanding).then(|| self.result(open))
    }

    fn result(&self, open: impl IntoIterator<Item = Outcome>) -> Outcome {
        let mut failures = self.failures.iter().cloned().chain(open.into_iter().filter_map(Result::err));
        match (failures.next(), failures.count()) {
            (None, _) => Ok(()),
            (Some(first), 0) => Err(first),
            (Some(first), more) => {
                Err(format!("{first}; {more} more of the {} paths failed too", self.paths))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: TransferId = TransferId(1);
    const B: TransferId = TransferId(2);

    #[test]
    fn a_bundle_is_over_when_its_last_transfer_is_and_fails_if_any_did() {
        let mut errand = Errand::default();
        errand.expect(vec![A, B], 2);
        assert_eq!(errand.settled(vec![Ok(())]), None);
        assert_eq!(errand.note_ended(A, "a", Err("full".into())), None);
        assert_eq!(errand.settled(vec![Ok(())]), Some(Err("a: full".into())));
        assert_eq!(errand.note_ended(B, "b", Ok(())), Some(Err("a: full".into())));
    }

    #[test]
    fn a_path_that_was_no_longer_being_sent_is_a_failure() {
        let mut errand = Errand::default();
        errand.expect(vec![B], 2);
        assert!(errand.note_ended(B, "b", Ok(())).unwrap().unwrap_err().contains("1 transfer of"));
    }

    #[test]
    fn a_copy_from_before_the_senders_restart_counts_until_it_is_offered_again() {
        let mut errand = Errand::default();
        errand.note_forgotten(true);
        assert_eq!(errand.settled(Vec::new()), Some(Ok(())));
        errand.note_started();
        assert_eq!(errand.settled(Vec::new()), None);
    }
}
