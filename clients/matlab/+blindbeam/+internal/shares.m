function objects = shares(text)
%SHARES The JSON of each common block's shares, since jsondecode renames ids that are no valid field names.

objects = regexp(text, '"shares":\s*(\{[^}]*\})', 'tokens');
end
