//! From a user's key to its group.

use criterion::Criterion;
use skerry_benches::{routes, user_key};
use skerry_router::{Key, NamespaceId, RouteTable};

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let keys: Vec<_> = (0..10_000).map(user_key).collect();
    let mut keys = keys.iter().cycle();

    for groups in [16, 256, 10_000] {
        let mut table = RouteTable::default();
        for route in routes(groups) {
            table.learn(route);
        }
        criterion.bench_function(&format!("routing/{groups} groups"), |bencher| {
            bencher.iter(|| {
                let key = Key::new(NamespaceId::DEFAULT, keys.next()?.as_bytes());
                Some(table.find(&key).expect("the routes cover every key").group)
            });
        });
    }
    criterion.final_summary();
}
