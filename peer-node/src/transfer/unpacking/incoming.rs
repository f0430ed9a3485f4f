//! Puts a log together from bytes that a neighbour sends, and keeps only the pieces that the source has signed.

use ratecast_content::log::{self, Log, MAX_PIECE_LEN};

/// The bytes are not the source's log.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Forged;

#[derive(Debug)]
pub(super) struct IncomingLog {
    key: [u8; 32],
    log: Log,
    /// The start of the next piece.
    partial: Vec<u8>,
}

impl IncomingLog {
    pub(super) fn new(key: [u8; 32]) -> Self {
        Self { key, log: Log::default(), partial: Vec::new() }
    }

    /// The pieces that have been checked.
    pub(super) fn log(&self) -> &Log {
        &self.log
    }

    /// The offset of the next byte to fetch.
    pub(super) fn end(&self) -> u32 {
        self.log.end() + self.partial.len() as u32
    }

    /// Takes the next bytes. After an error, fetching starts again at the end of the last good piece.
    pub(super) fn extend(&mut self, bytes: &[u8]) -> Result<(), Forged> {
        let mut buffer = std::mem::take(&mut self.partial);
        buffer.extend_from_slice(bytes);
        let mut rest = &buffer[..];
        while let Some((len, after)) = rest.split_first_chunk::<{ Log::PREFIX_LEN }>() {
            let len =
                Some(u32::from_le_bytes(*len) as usize).filter(|&len| len <= MAX_PIECE_LEN).ok_or(Forged)?;
            let Some((piece, after)) = after.split_at_checked(len) else { break };
            if !log::is_signed(&self.key, self.log.count(), piece) || self.log.push(piece).is_err() {
                return Err(Forged);
            }
            rest = after;
        }
        buffer.drain(..buffer.len() - rest.len());
        self.partial = buffer;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use ratecast_content::{
        Span,
        log::{Record, Signer},
    };

    use super::*;

    #[test]
    fn good_pieces_are_kept_however_they_are_split_and_a_forged_one_is_not() {
        let (signer, mut sent) = (Signer::new(&[3; 32]), Log::default());
        (0..3).for_each(|at| sent.push(&signer.seal(at, &Record::Spans(vec![Span::Zeros(9)]))).unwrap());
        let mut bytes = sent.read(0..sent.end()).to_vec();
        for step in [1, 7, bytes.len()] {
            let mut incoming = IncomingLog::new(signer.key());
            bytes.chunks(step).for_each(|part| incoming.extend(part).unwrap());
            assert_eq!((incoming.log().count(), incoming.end()), (3, sent.end()));
        }
        *bytes.last_mut().unwrap() ^= 1;
        let mut incoming = IncomingLog::new(signer.key());
        assert_eq!(incoming.extend(&bytes), Err(Forged));
        assert_eq!((incoming.log().count(), incoming.end()), (2, sent.end() / 3 * 2));
        assert_eq!(incoming.extend(&[0xff; 4]), Err(Forged));
    }
}
