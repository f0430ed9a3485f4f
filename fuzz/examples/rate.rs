#![no_main]

use ratecast_fuzz::RATE;

libfuzzer_sys::fuzz_target!(init: RATE.write_seeds(), |input: &[u8]| {
    (RATE.check)(input);
});
