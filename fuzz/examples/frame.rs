#![no_main]

use ratecast_fuzz::FRAME;

libfuzzer_sys::fuzz_target!(init: FRAME.write_seeds(), |input: &[u8]| {
    (FRAME.check)(input);
});
