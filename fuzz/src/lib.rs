//! What the fuzzers check. `fuzz/run` drives each [`Target`] with libFuzzer, and the workspace's `cargo test`
//! drives the same ones with seeded mutations.

mod content;
mod control;
mod frame;
mod parsers;
mod script;

pub use content::{PACK, SCAN};
pub use control::{CONTROL, STATE};
pub use frame::FRAME;
pub use parsers::{MANIFEST, RATE, TICKET};

/// One thing to fuzz.
pub struct Target {
    /// Panics if the product mishandles the input. Returns whether the input got past the parser.
    pub check: fn(&[u8]) -> bool,
    /// Inputs that get past the parser.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

impl Target {
    /// Writes the seeds to the folder that `SEED_FOLDER` names, if it is set.
    pub fn write_seeds(&self) {
        let Some(folder) = std::env::var_os("SEED_FOLDER") else { return };
        for (number, seed) in (self.seeds)().iter().enumerate() {
            let path = std::path::Path::new(&folder).join(format!("seed-{number}"));
            std::fs::write(path, seed).expect("the corpus folder is writable");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Values at the edges of the encoding's integers, floats and numerals.
    const EDGES: [&[u8]; 7] = [
        &[0],
        &[251, 255, 255],
        &[252, 255, 255, 255, 255],
        &[253, 255, 255, 255, 255, 255, 255, 255, 255],
        &f64::NAN.to_le_bytes(),
        b"99999999999999999999",
        b".",
    ];

    fn mutate(rng: &mut fastrand::Rng, input: &mut Vec<u8>) {
        let at = rng.usize(..=input.len());
        let one = at..input.len().min(at + 1);
        match rng.u8(..6) {
            0 => drop(input.splice(one, EDGES[rng.usize(..EDGES.len())].iter().copied())),
            1 => drop(input.drain(at..input.len().min(at + rng.usize(1..9)))),
            2 => input.extend_from_within(at..),
            3 => drop(input.splice(one, [rng.u8(..)])),
            _ => drop(input.splice(one, [rng.u8(..12)])),
        }
    }

    fn survives_mutations(target: &Target, rounds: u64) {
        let seeds = (target.seeds)();
        for (number, seed) in seeds.iter().enumerate() {
            assert!((target.check)(seed), "seed {number} does not get past the parser");
        }
        let passes = |round: &u64| {
            let mut rng = fastrand::Rng::with_seed(*round);
            let mut input = seeds[rng.usize(..seeds.len())].clone();
            (0..rng.u8(1..4)).for_each(|_| mutate(&mut rng, &mut input));
            std::panic::catch_unwind(|| (target.check)(&input)).unwrap_or_else(|_| {
                panic!("round {round} fails, on {}", data_encoding::HEXLOWER.encode(&input))
            })
        };
        let passed = (0..rounds).filter(passes).count() as u64;
        assert!((rounds / 100..rounds).contains(&passed), "{passed} of {rounds} inputs got past the parser");
    }

    #[test]
    fn frame() {
        survives_mutations(&FRAME, 3000);
    }

    #[test]
    fn control() {
        survives_mutations(&CONTROL, 2000);
    }

    #[test]
    fn manifest() {
        survives_mutations(&MANIFEST, 20_000);
    }

    #[test]
    fn pack() {
        survives_mutations(&PACK, 2000);
    }

    #[test]
    fn scan() {
        survives_mutations(&SCAN, 10_000);
    }

    #[test]
    fn ticket() {
        survives_mutations(&TICKET, 20_000);
    }

    #[test]
    fn state() {
        survives_mutations(&STATE, 3000);
    }

    #[test]
    fn rate() {
        survives_mutations(&RATE, 20_000);
    }
}
