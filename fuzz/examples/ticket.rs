#![no_main]

use ratecast_fuzz::TICKET;

libfuzzer_sys::fuzz_target!(init: TICKET.write_seeds(), |input: &[u8]| {
    (TICKET.check)(input);
});
