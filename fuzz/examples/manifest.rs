#![no_main]

use ratecast_fuzz::MANIFEST;

libfuzzer_sys::fuzz_target!(init: MANIFEST.write_seeds(), |input: &[u8]| {
    (MANIFEST.check)(input);
});
