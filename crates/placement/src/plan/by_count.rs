//! Evens out the number of leaderships, in proportion to the nodes' weights.
//!
//! The measure of unevenness is the sum of count² / weight, and each step lowers it. A full node
//! and an empty one may share no group, so a step is a chain: each node on it passes one
//! leadership to the next, and only the two ends change their counts. When no chain helps, no
//! assignment at all is more even.

use super::leaders::Seat;

/// Keeps rounding from making two equal levels look different.
const TOLERANCE: f64 = 1e-9;

/// Changes the seats' holders. A node of weight 0 takes no part.
pub(super) fn even_out(weights: &[f64], seats: &mut [Seat]) {
    let mut flow = Flow::new(weights, seats);
    let mut open: Vec<usize> = (0..weights.len()).collect();
    open.retain(|&node| weights[node] > 0.0);

    while let Some(&source) = open
        .iter()
        .max_by(|&&one, &&other| flow.relief(one).total_cmp(&flow.relief(other)))
    {
        let reached = flow.explore(source, &open);
        match flow.best_end(&reached) {
            Some(end) => flow.shift(&reached, end),
            // These nodes can pass only to each other, and the fullest cannot be helped.
            None => open.retain(|&node| reached.iter().all(|visit| visit.node != node)),
        }
    }
}

struct Flow<'a> {
    weights: &'a [f64],
    seats: &'a mut [Seat],
    counts: Vec<f64>,
    /// What each node would lead if any node could lead any group.
    shares: Vec<f64>,
    /// For each pair of nodes, the seats that the first may pass to the second, the best last.
    /// One that has changed hands meanwhile is dropped when it is met.
    offers: Vec<Vec<usize>>,
}

/// A node that a chain can reach.
struct Visit {
    node: usize,
    /// The position of the visit before it.
    previous: usize,
}

impl<'a> Flow<'a> {
    fn new(weights: &'a [f64], seats: &'a mut [Seat]) -> Self {
        let mut counts = vec![0.0; weights.len()];
        for seat in seats.iter().filter(|seat| weights[seat.holder] > 0.0) {
            counts[seat.holder] += 1.0;
        }
        let each = counts.iter().sum::<f64>() / weights.iter().sum::<f64>();

        // The best seat to pass on is one that is moving anyway, and then the least used.
        let mut order: Vec<usize> = (0..seats.len()).collect();
        order.sort_by_key(|&index| {
            let seat = &seats[index];
            let moving = seat.reason != super::Reason::Count;
            (moving, std::cmp::Reverse(seat.load as u64))
        });

        let mut flow = Self {
            weights,
            seats,
            counts,
            shares: weights.iter().map(|weight| weight * each).collect(),
            offers: vec![Vec::new(); weights.len() * weights.len()],
        };
        order.into_iter().for_each(|seat| flow.offer(seat));
        flow
    }

    fn offer(&mut self, index: usize) {
        let seat = &self.seats[index];
        for &other in seat.candidates.iter().filter(|&&node| node != seat.holder) {
            self.offers[seat.holder * self.weights.len() + other].push(index);
        }
    }

    fn best_offer(&mut self, from: usize, to: usize) -> Option<usize> {
        let offers = &mut self.offers[from * self.weights.len() + to];
        while self.seats[*offers.last()?].holder != from {
            offers.pop();
        }
        offers.last().copied()
    }

    /// How much the unevenness falls if a node leads one fewer.
    fn relief(&self, node: usize) -> f64 {
        (2.0 * self.counts[node] - 1.0) / self.weights[node]
    }

    /// How much it rises if a node leads one more.
    fn burden(&self, node: usize) -> f64 {
        (2.0 * self.counts[node] + 1.0) / self.weights[node]
    }

    fn is_short(&self, node: usize) -> bool {
        self.counts[node] + 1.0 <= self.shares[node] + TOLERANCE
    }

    /// The nodes that chains from `source` reach, nearest first. The search ends once it
    /// has met a node that is short of its share, since a longer chain costs moves.
    fn explore(&mut self, source: usize, open: &[usize]) -> Vec<Visit> {
        let mut unseen = open.to_vec();
        unseen.retain(|&node| node != source);
        let mut reached = vec![Visit {
            node: source,
            previous: 0,
        }];

        let relief = self.relief(source) * (1.0 - TOLERANCE);
        let (mut previous, mut found) = (0, false);
        while previous < reached.len() && !found {
            let from = reached[previous].node;
            unseen.retain(|&node| {
                let linked = self.best_offer(from, node).is_some();
                if linked {
                    found |= self.is_short(node) && self.burden(node) < relief;
                    reached.push(Visit { node, previous });
                }
                !linked
            });
            previous += 1;
        }
        reached
    }

    /// The position of the visit at which a chain helps most, if any helps.
    fn best_end(&self, reached: &[Visit]) -> Option<usize> {
        let burden = |&end: &usize| self.burden(reached[end].node);
        let relief = self.relief(reached[0].node) * (1.0 - TOLERANCE);
        let helpful = (1..reached.len()).filter(|end| burden(end) < relief);
        helpful.min_by(|one, other| burden(one).total_cmp(&burden(other)))
    }

    fn shift(&mut self, reached: &[Visit], mut end: usize) {
        self.counts[reached[0].node] -= 1.0;
        self.counts[reached[end].node] += 1.0;

        while end > 0 {
            let Visit { node, previous } = reached[end];
            let seat = self.best_offer(reached[previous].node, node);
            let seat = seat.expect("each link of a chain has an offer");
            self.seats[seat].holder = node;
            self.offer(seat);
            end = previous;
        }
    }
}
