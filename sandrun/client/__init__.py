"""A client of the HTTP API. It imports nothing of the server.

client     `SandrunClient`, the part that is on offer
remote     the job API, which the commands use too
transport  requests, their errors and their repeats
upload     packs a job, leaving out what is `ignored`
events     follows a job, across lost connections
saving     writes outputs, each checked against the receipt
chat       follows a turn with a bot
summary    puts a status into words
assistant  the MCP server
"""
