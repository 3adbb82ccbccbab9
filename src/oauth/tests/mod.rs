use proptest::test_runner::{Config, RngSeed};

mod parsers;
mod tampering;
mod vectors;

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(5849), failure_persistence: None, ..Config::default() }
}
