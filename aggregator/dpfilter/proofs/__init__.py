"""The servers' half of Prio3Sum (draft-irtf-cfrg-vdaf-20), for many reports at once. No outside audit.

A device sends the leader a nonce and a share. The helper's share is a seed, which it may derive itself.

>>> from secrets import token_bytes
>>> from dpfilter.proofs.verification import unshard, verify_init
>>> from dpfilter_sdk.proofs.prio3 import LEADER, Prio3Sum
>>> prio3, key = Prio3Sum(max_measurement=1000, context=b"example"), token_bytes(32)
>>> nonces, seeds = [token_bytes(16) for _ in range(3)], [token_bytes(32) for _ in range(3)]
>>> shares = [prio3.shard(x, nonce, [seed]) for x, nonce, seed in zip([5, 70, 900], nonces, seeds)]
>>> shares[1] = b"a bad report fails alone"

One round trip verifies them all. The leader sends the nonces and its verifier shares, 24 bytes a report.
The helper decides, and answers with what it accepted and its share of their sum.

>>> pending = verify_init(prio3, key, LEADER, nonces, shares)
>>> helper = verify_init(prio3, key, 1, nonces, seeds).decide([pending.verifier_shares])
>>> leader = pending.confirm(helper.accepted)
>>> helper.accepted.tolist(), unshard([leader.aggregate(), helper.aggregate()]).tolist()
([True, False, True], [905])

The caller must guarantee all of this. `dpfilter.server.helper.proved` says how dpfilter does.

- The verification key is 32 random bytes, the same on both servers. No device learns it, or it could forge
  a proof. It is fixed before devices report, or a server could choose where proofs are tested. So put its
  hash in the context, and have each server check its key against that hash.
- The context also fixes `max_measurement`, which the proof does not bind, and differs for each reading of a
  report. Two readings with one seed and one context give their difference to the leader.
- A device draws each nonce from the system's secure random source; a counter will not do. It shards once
  for a nonce, and a retry resends the same bytes.
- The helper's seed is secret from the leader. If it is derived, a pseudorandom function binds it to the
  device's key, the step and the nonce. Nothing else ties a proof to its nonce, and a proof that is tested
  under two nonces gives its measurement away. The helper never sees the leader's input share.
- The helper decides a step once and answers it once, durably, with each device at most once in it. It uses
  `decide`, never `confirm`. Nothing here remembers a report, or notices one that is listed twice.
- Aggregate shares are exact. Each server adds its noise, modulo `MODULUS`, before its share leaves it.
- The sum does not wrap: reports x `max_measurement`, plus the noise's reach on both sides, is below `MODULUS`
  (just under 2**64). Noise can take a sum below zero, which `field.to_signed` reads back.

With b bits in `max_measurement`, the leader's share has 8 (b + 2n) bytes, where n is the least power of two
above b. That is at most 376 bytes up to 15 bits and 760 up to 31, but 1,280 at 32. So a share under 1 KB has
at most 31 bits, and a million of those fill only 51 of the field's 64 bits.
"""
