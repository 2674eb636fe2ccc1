"""A model that uses tools, in a chat or as an unattended task.

loop        one turn: asks the model, runs its `tools`, and asks again, within a `budget`
bots        what a turn is made of; `roster` has the operator's providers and commands
minds       reaches a local model or a provider, whose `reply` comes in pieces
transcript  messages, and how they are fitted into a context
workspace   the files that carry over from one tool call to the next
approvals   calls that wait for their owner's word
chats       turns in `channels`, one at a time
scheduler   takes `tasks` through their `attempt`s, on a `repository` if there is one
rounds      the analysis of tasks that have ended
outbox      signed webhooks
"""
