#![no_main]

use ratecast_fuzz::STATE;

libfuzzer_sys::fuzz_target!(init: STATE.write_seeds(), |input: &[u8]| {
    (STATE.check)(input);
});
