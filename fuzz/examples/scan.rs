#![no_main]

use ratecast_fuzz::SCAN;

libfuzzer_sys::fuzz_target!(init: SCAN.write_seeds(), |input: &[u8]| {
    (SCAN.check)(input);
});
