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
    /// The files from transfers that a restarted sender has forgotten, and is about to offer again.
    earlier_copies: BTreeSet<String>,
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

    /// `file` has arrived, from a transfer that a restarted sender has forgotten.
    pub(super) fn note_earlier_copy(&mut self, file: String) {
        self.earlier_copies.insert(file);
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
        self.earlier_copies.remove(file);
        match outcome {
            Ok(()) => self.copies += 1,
            Err(reason) => self.failures.push(format!("{file}: {reason}")),
        }
        bundle.is_empty().then(|| self.result([]))
    }

    /// The result, if it is settled although transfers have not been ended. `open` has their files and outcomes.
    pub(super) fn settled<'a>(
        &'a self,
        open: impl IntoIterator<Item = (&'a str, Option<Outcome>)>,
    ) -> Option<Outcome> {
        let (mut files, outcomes): (BTreeSet<&str>, Vec<_>) = open.into_iter().unzip();
        let outcomes: Vec<Outcome> = outcomes.into_iter().collect::<Option<_>>()?;
        files.extend(self.earlier_copies.iter().map(String::as_str));
        (files.len() >= self.bundle.as_ref().map_or(1, BTreeSet::len)).then(|| self.result(outcomes))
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
        assert_eq!(errand.settled([("b", Some(Ok(())))]), None);
        assert_eq!(errand.note_ended(A, "a", Err("full".into())), None);
        assert_eq!(errand.settled([("b", Some(Ok(())))]), Some(Err("a: full".into())));
        assert_eq!(errand.note_ended(B, "b", Ok(())), Some(Err("a: full".into())));
    }

    #[test]
    fn a_path_that_was_no_longer_being_sent_is_a_failure() {
        let mut errand = Errand::default();
        errand.expect(vec![B], 2);
        assert!(errand.note_ended(B, "b", Ok(())).unwrap().unwrap_err().contains("1 transfer of"));
    }

    #[test]
    fn a_copy_from_before_the_senders_restart_counts_once_and_not_while_it_is_sent_again() {
        let mut errand = Errand::default();
        errand.note_earlier_copy("a".into());
        assert_eq!(errand.settled([]), Some(Ok(())));
        assert_eq!(errand.settled([("a", None)]), None);
        errand.expect(vec![A, B], 2);
        assert_eq!(errand.settled([("a", Some(Ok(())))]), None);
        assert_eq!(errand.settled([("b", Some(Ok(())))]), Some(Ok(())));
    }
}
